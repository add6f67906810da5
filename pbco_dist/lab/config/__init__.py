"""From a command line and Hydra configs to checked cells."""
