name: auto_each
