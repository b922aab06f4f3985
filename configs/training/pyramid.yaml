# @package _global_
# What model=pyramid changes in train.yaml: a few minutes of gentle adaptation.
learning:
  loss: supervised
  optimizer: soap
  lr: 0.0005
loader:
  episodes: 80
  batch_size: 8
  passes: 4  # steps that each looked-up scene serves
  val_sequences: 80
  frames: 4096
trainer:
  max_epochs: 4
