_target_: world.Seasons
period: 500
noise: 0.0
