name: newton
form: auto   # full, diagonal, or auto: full up to d = 256
