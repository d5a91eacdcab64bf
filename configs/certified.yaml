# Training on digits for proofs: most of what the attack leaves is then certified.
format: 1
loss:
  name: certified
optimizer:
  lr: 0.01
