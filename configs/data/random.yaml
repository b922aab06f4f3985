# A random scene for each seed. Times are in pulse widths; each pair is a range to draw from.
defaults:
  - simulated
  - _self_

frames: 400
pulse_std: 1.0
scene:
  _target_: o3dsp_torch.simulation.random_scenes.RandomScenes
  shape: [40, 40]  # [H,W] of the sensor
  frames: ${data.frames}  # for which the scene must last
  period: [50, 2000]  # in pulse widths
  detect_prob: [0.005, 0.9]  # the chance of a photon in a frame
  signal_prob: [0.03, 0.95]  # the share of photons that are returns
  speed: [0.005, 1.0]  # pixels a frame
  still_share: 0.35  # of scenes that do not move
  sky_share: 0.15  # of scenes with a sky
  defect_share: 0.5  # of scenes with hot and dead pixels
  min_returns: 1.5  # that a pixel gets before its scene changes
  slope: [0.02, 0.7]  # pulse widths a pixel
  sunlit_share: 0.3  # of scenes whose ambient light follows their paint
  sunlit: [0.0, 0.7]  # how far ambient light follows the paint in those
