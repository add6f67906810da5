"""One algorithm a file or folder, and the engine that plays the compiled ones."""
