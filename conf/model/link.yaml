name: link
gain: 2.0
