<?xml version="1.0"?>
<package format="3">
  <name>o3dsp_ros</name>
  <version>0.3.0</version>
  <description>Starts the single-photon lidar node of o3dsp_torch, which pip installs.</description>
  <!-- The format demands a maintainer's address and a licence, and the project states neither. -->
  <maintainer email="none@example.invalid">o3dsp_torch</maintainer>
  <license>Unspecified</license>

  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_srvs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
