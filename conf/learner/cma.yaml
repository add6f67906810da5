name: cma
repeats: 1       # losses whose mean rates one setting
population: 16   # settings in a generation
width: 0.2       # the first deviation, as a share of each knob's range
