# Nav2's settings for the node's scans, to be merged into your own. docs/node.md says how.
# They suit Jazzy or later, and a robot 0.5 m wide that drives at up to 0.5 m/s with the mount of o3dsp.yaml.
#
# A list here would replace yours, so add these three names to your own lists:
#   spad_layer  to the local costmap's plugins, before its inflation layer
#   spad_ahead  to the collision monitor's polygons
#   spad        to the collision monitor's observation_sources
local_costmap:
  local_costmap:
    ros__parameters:
      spad_layer:  # its own, so that another lidar that looks over a low obstacle cannot clear its marks
        plugin: nav2_costmap_2d::ObstacleLayer
        max_obstacle_height: 2.0
        observation_sources: spad_marks spad_clears
        spad_marks:
          topic: /lidar/scan
          data_type: LaserScan
          marking: true
          clearing: false  # a beam may end at an obstacle although some of its pixels are unknown
          max_obstacle_height: 2.0  # the whole scan lies at the sensor's height, so the default of 0 discards it
          obstacle_max_range: 2.5
          expected_update_rate: 0.3  # seconds without a scan, after which the controller waits
        spad_clears:
          topic: /lidar/scan_clear
          data_type: LaserScan
          marking: false
          clearing: true
          max_obstacle_height: 2.0
          raytrace_max_range: 3.0

controller_server:
  ros__parameters:
    # Seconds of that wait, after which it gives up its goal. The default of 0.3 would end a goal at every
    # blink. A goal cannot be cancelled during the wait.
    costmap_update_timeout: 10.0

collision_monitor:
  ros__parameters:
    spad_ahead:
      type: polygon
      points: "[[0.9, 0.3], [0.9, -0.3], [0.1, -0.3], [0.1, 0.3]]"  # from behind the sensor
      action_type: stop
      min_points: 1  # a post or a cable may fill a single beam
      sources_names: [spad]
    spad:
      type: scan
      topic: /lidar/scan
      source_timeout: 0.3  # seconds from a scan's stamp, after which the robot stops
