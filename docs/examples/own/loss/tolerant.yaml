_target_: world.Tolerant
margin: 0.05
