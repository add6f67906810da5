name: tpe
repeats: 20   # losses whose mean rates one setting
trials: 200   # settings that it tries, before it keeps to the best
