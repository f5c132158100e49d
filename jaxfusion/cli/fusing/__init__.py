"""The work of `jaxfusion fuse`: choosing, fitting and reporting a model of one quantity."""
