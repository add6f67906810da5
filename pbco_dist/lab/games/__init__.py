"""The referee: plays rounds, reveals only the played loss, and keeps the score."""
