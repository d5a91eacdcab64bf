# Training on digits for proofs: nearly all that the attack leaves is then certified.
format: 1
loss:
  name: certified
optimizer:
  lr: 0.01
