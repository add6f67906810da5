"""What `python -m pbco_dist.serve` runs."""
