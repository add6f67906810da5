"""The lab, which simulates learners. It imports them, and never the reverse."""
