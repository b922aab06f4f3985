# A random scene for each seed. Times are in pulse widths; each pair is a range to draw from.
defaults:
  - simulated
  - _self_

frames: 400
pulse_std: 1.0
scene:
  _target_: o3dsp_torch.simulation.random_scenes.RandomScenes
  shape: [40, 40]
  frames: ${data.frames}
  period: [50, 2000]
  detect_prob: [0.005, 0.9]
  signal_prob: [0.03, 0.95]
  speed: [0.005, 1.0]
  still_share: 0.35
  sky_share: 0.15
  defect_share: 0.5
  skew_share: [0.2, 0.2]  # of moving and of still scenes, with loader.states
  skew: 1.0
  min_returns: 1.5
  slope: [0.02, 0.7]  # pulse widths a pixel
  sunlit_share: 0.3  # of scenes whose ambient light follows their paint
  sunlit: [0.0, 0.7]
