"""The Arrow store, statistics, the report and tracking."""
