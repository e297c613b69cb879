"""Parameters, states and seeds: what every higher layer shares."""
