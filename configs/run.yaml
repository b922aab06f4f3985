# o3dsp run: filter a simulated scene, a recording or a live stream.
defaults:
  - _self_
  - common
  - data: rectangles
  - model: auto
  - sensor: default
  - optional experiment: null

every: null  # frames between maps; by default a run gives about `maps` of them
maps: 48  # about how many maps a run gives
rate: null  # maps a second by the clock, for live input
queue:
  capacity: null  # frames that may wait; by default a few megabytes
  overflow: block  # with the queue full, block the source or drop the oldest frames
state: null  # a state.npz to go on from
compare: null  # a second filter to show beside this one in the report, such as o3dsp or histogram
odometry: null  # follow the camera by its photons; by default wherever the optics and the bin width are known and the scene may move
poses: null  # the camera's, as a TUM file or a bag's odometry topic, or none; by default those that the recording has
mount: null  # [x,y,z,roll,pitch,yaw] of the sensor on the robot whose poses those are, with x along its line of sight
scale: null  # pixels of the dense image along each zone; by default about 64 across a multizone sensor, and 1 makes none
guide: null  # a folder of a camera's images, or a video, for the dense image
device: cpu  # where to filter: cpu, cuda or mps

outputs:
  result: true  # result.npz; it grows with every map
  report: true  # report.html: the run in 3D, with the photons behind each pixel
  figure: true  # summary.png: the last map
  animation: true  # animation.gif: the run
  tensorboard: true  # scalars and images as the run goes
  state: false  # state.npz, to go on from later
  poses: true  # trajectory.txt and merged.ply, where the camera is followed
  ply: false  # a point cloud for each map
  depth_png: false  # a 16-bit depth image for each map
  depth_unit: 0.001  # metres per step of a depth PNG
  bag: false  # a ROS 2 bag
  frame_id: lidar_optical_frame  # of the bag's messages
  namespace: /lidar  # of the bag's topics
  start_time: null  # of the recording, in seconds; by default now for a bag, and 0 for poses
  rerun: false  # the run in Rerun: file or live
