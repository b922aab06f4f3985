# o3dsp train: learn a filter. The same command again resumes a run that was cut short.
defaults:
  - _self_
  - common
  - data: random
  - model: o3dsp
  - sensor: default
  - optional training: ${model}
  - optional experiment: null

learning:
  loss: likelihood  # likelihood of each next photon, or supervised
  window: 12  # frames of each chunk that are differentiated
  lr: 0.05  # the learning rate at its highest
  optimizer: adam  # or soap, which suits a network
  weight_decay: 0.0  # the optimizer's; for long runs from random weights
  calibration: 0.0  # for the pyramid: the weight of each image's coverage

loader:
  chunk: 50  # frames for each gradient step
  batch_size: 2  # sequences in a batch
  sequences: 8  # batches of sequences in an epoch, on each rank
  val_sequences: 4  # batches of sequences to validate on
  workers: 0  # processes that make the data
  frames: 400  # of a recording's sequences, at most; a simulation's is data.frames
  crop: 48  # of a recording, in pixels a side
  episodes: null  # for the pyramid: new episodes in each epoch, on each rank

trainer:  # keywords of lightning.Trainer; add others with +trainer.KEY=
  max_epochs: 6  # how long to train
  accelerator: cpu  # cpu, cuda or mps
  devices: 1  # how many on each node
  num_nodes: 1  # machines
  strategy: auto  # ddp for several devices
  gradient_clip_val: 1.0  # the largest norm of a step's gradient
  log_every_n_steps: 10  # for TensorBoard
