"""One algorithm a file, and the Python object that plays any of them."""
