# Fashion-MNIST with a small convolutional network. Downloads into data.root, or reads IDX files there.
format: 1
epochs: 5
batch_size: 128
data:
  name: fashion_mnist
model:
  name: cnn
  normalize: false
attack:
  norm: linf
  eps: 0.1
