"""One module for each library, with a function for each task that it can do.

A function takes a `Problem`, and gives a list of `Entry`: the ways to do the task, of which the
fastest counts. The list is empty if the library cannot take this problem.
"""
