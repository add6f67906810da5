name: network
hidden: 3
gain: 2.0
