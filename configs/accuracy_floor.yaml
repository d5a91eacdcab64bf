# The most robust model whose clean training error stays under a bound.
format: 1
attack:
  eps: 0.25
constraints:
  clean_error: 0.03
