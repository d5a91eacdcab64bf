# MART on digits: a margin loss under attack that stresses misclassified examples.
format: 1
loss:
  name: mart
  beta: 5
