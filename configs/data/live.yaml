# Raw frames from standard input or a pipe, or the lines of ams's Arduino driver from a serial port.
defaults:
  - recording
  - _self_

source: live
path: "-"
baud: 115200  # of a serial port
send: null  # keys that start the Arduino driver; by default ezm or Ezm, as the sensor needs, and '' sends none
