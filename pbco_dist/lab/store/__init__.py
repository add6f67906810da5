"""Arrow files, checkpoints and locks."""
