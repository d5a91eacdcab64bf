# CIFAR-10 with a pre-activation ResNet-18. Meant for a GPU; it has run on none, nor at full size.
format: 1
epochs: 30
batch_size: 128
precision: bfloat16
cudnn_benchmark: true
data:
  name: cifar10
  crop: 4
  flip: true
model:
  name: preact_resnet18
attack:
  norm: linf
  eps: 8/255
optimizer:
  base: sgd
  lr: 0.2
  weight_decay: 5e-4
