"""auto's model for knobs that have few values each: one Gaussian process on all of them and the context.

    warped loss = level(x) + level(time) + Σ feature(x) · effect(setting) + noise

It assumes no shape, so knobs may interact and neighbouring values may differ. Every term is solved for at once, so
none can drift against another. Start with fitting.py.
"""
