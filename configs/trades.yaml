# TRADES on digits: clean cross-entropy, plus how far the attack moves the predictions.
format: 1
loss:
  name: trades
  beta: 6
