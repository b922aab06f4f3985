"""ros2 launch launch/o3dsp.launch.py [params:=FILE]. `o3dsp` must be on the PATH."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, ExecuteProcess
from launch.substitutions import LaunchConfiguration

from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    command = ["o3dsp", "ros", "--ros-args", "--params-file", LaunchConfiguration("params")]
    return LaunchDescription(
        [
            DeclareLaunchArgument("params", default_value=str(Path(__file__).with_name("o3dsp.yaml"))),
            ExecuteProcess(cmd=command, name="o3dsp", output="screen", respawn=True, respawn_delay=1.0),
        ]
    )
