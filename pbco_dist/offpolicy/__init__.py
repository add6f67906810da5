"""The statistics of a log: who played it, which assumptions it breaks, and what a policy would have cost."""
