"""Speed and memory, beside other libraries. Run them all with `make bench`."""
