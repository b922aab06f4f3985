# o3dsp train: learn a filter. The same command again resumes a run that was cut short.
defaults:
  - _self_
  - common
  - data: random
  - model: o3dsp
  - sensor: default
  - optional experiment: null

learning:
  loss: likelihood  # or supervised
  window: 12  # frames of each chunk that are differentiated
  lr: 0.05
  optimizer: adam  # or soap, for the tracker's read-out
  calibration: 0.0  # for the supervised tracker: the weight of each image's coverage

loader:
  chunk: 50  # frames for each gradient step
  batch_size: 2
  sequences: 8  # batches of sequences in an epoch, on each rank
  val_sequences: 4
  workers: 0
  frames: 400  # of a recording's sequences, at most; a simulation's is data.frames
  crop: 48  # of a recording, in pixels a side
  states: null  # train the tracker's read-out on the stored states of so many random episodes

trainer:  # keywords of lightning.Trainer; add others with +trainer.KEY=
  max_epochs: 6
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  gradient_clip_val: 1.0
  log_every_n_steps: 10
