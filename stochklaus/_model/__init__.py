"""Models, grids, schemes and states. A `Description` is all that later layers see of a model."""
