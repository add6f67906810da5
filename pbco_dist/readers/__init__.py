"""From a file as people have it to contexts and targets."""
