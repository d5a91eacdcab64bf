# CIFAR-10 with three strided convolutions, in minutes on a CPU. data.name may be a folder.
format: 1
epochs: 6
batch_size: 128
data:
  name: cifar10
  crop: 2
  flip: true
model:
  name: cnn_bn
attack:
  norm: linf
  eps: 8/255
