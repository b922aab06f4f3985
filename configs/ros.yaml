# o3dsp ros: a live ROS 2 node. Each key is also a ROS parameter.
defaults:
  - _self_
  - optional data: null
  - model: auto
  - sensor: default

period: null  # photon times lie between 0 and this; a recording or a scene has its own
shape: null  # [H,W] of one frame, if a message holds several and there is no CameraInfo
rate: 30.0  # scans a second, and as many maps as the processor can make
odometry: null  # follow the camera by its photons; by default with the pyramid, unless model.motion=0
scale: null  # pixels of the dense image along each zone; by default about 64 across a multizone sensor, and 1 makes none
seed: 0  # of a simulated scene
threads: 1  # for the filter

# A topic's name without a leading slash lies in the node's namespace.
input:
  photons: lidar/photons  # topic of sensor_msgs/Image frames of photon times
  histograms: lidar/histograms  # topic of sensor_msgs/Image histograms; null spares compiling for them
  camera_info: lidar/camera_info  # topic of the optics, which replace those under sensor
  guide: null  # topic of a camera's sensor_msgs/Image, for the dense image
  odometry: odom  # topic of the robot's nav_msgs/Odometry, which the photons then correct
  mount: null  # [x,y,z,roll,pitch,yaw] of the sensor in the odometry's child frame; null is level, and ignores odometry
  empty: [0]  # codes for no photon in an image of integers
  mask: null  # file that is nonzero at pixels to leave out; they are unknown
  timeout: 0.5  # seconds without input after which all is unknown
  capacity: 4194304  # pixel values that may wait; beyond it the oldest are dropped

outputs:
  namespace: lidar  # of the published topics and the reset service
  frame_id: lidar_optical_frame  # for input that names no frame
  scan_heights: null  # [LOW,HIGH] in metres above the sensor: what the scan counts as an obstacle
  max_unknown: 0.85  # share of the pixels that may be unknown before the sensor counts as blind
  min_surface: 0.0  # share of the pixels that must show a surface, as where the floor is always in view
  unknown_range: null  # metres at which a beam that is not known to be clear so far shows an obstacle
  reliable: true  # reliable delivery, which subscribers of either kind accept; false is sensor-data QoS
