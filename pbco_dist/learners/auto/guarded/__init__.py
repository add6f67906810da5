"""What makes auto safe to switch on: a default, limits, rules and failures. Start with player.py, or docs/safety.md.

None of it is known to auto's models. They are given one loss for each round, and are not always the ones to play.
"""
