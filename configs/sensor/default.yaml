# Times are in the data's own unit.
profile: null  # tmf8820, tmf8821, tmf8828, tmf8829, vl53l7ch, vl53l8ch, pf32, princeton_lightwave, a folder from o3dsp calibrate, or none; by default the one that a log identifies
mode: null  # of the profile, as long_range; by default the one that the log states or its distances fit
zone_map: null  # of the profile, as 3x3_wide; by default the one that the log states, or the usual one
pulse_std: null  # the pulse's standard deviation; by default the simulated one, or measured from the recording
pulse: null  # file with a measured response: (bins,) or (H, W, bins); FILE:NAME picks a variable
pulse_bin_width: 1.0  # of the measured response
pulse_std_map: null  # file with a width for each pixel
pulse_offsets: null  # file with a delay for each pixel's pulse
clutter: null  # file with the photons a frame with nothing in view: (bins,) or (H, W, bins) over the gate
pulses_per_frame: null  # laser pulses in a frame, to correct range walk; by default many weak ones
usual_return: null  # [PHOTONS,METRES]: a typical surface's photons a frame at that range, so that a view with no surface can be clear
bin_seconds: null  # seconds per time unit; without it, results stay in that unit
time_offset: 0.0  # the time that zero range would show; 0 takes the file's, if it has one
refractive_index: 1.0  # of the medium: 1.33 under water
frame_rate: null  # frames a second
fov_degrees: null  # the horizontal field of view, or [horizontal,vertical]
intrinsics: null  # [fx, fy, cx, cy] in pixels, in place of fov_degrees
