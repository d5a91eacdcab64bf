"""A batch's feasible set under each norm: its projection and its steepest-ascent step."""
