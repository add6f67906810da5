_target_: world.Sine
