"""A fitted MAtt in NumPy, for one trial at a time, where torch's overhead would be most of the cost."""
