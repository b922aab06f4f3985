# ROS parameters for the node. `o3dsp ros --help` lists them all.
/**:
  ros__parameters:
    period: 2500.0
    sensor:
      pulse_std: 14.0
      bin_seconds: 1.0e-11
      fov_degrees: 30.0
    input:
      mount: [0.2, 0.0, 0.3, 0.0, 0.0, 0.0]
    outputs:
      scan_heights: [-0.25, 1.0]
