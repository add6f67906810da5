"""p_t on the continuous action set, as weighted points that move: sequential Monte Carlo."""
