version: 2
sensor: Photon Force PF32
checked: Nothing was checked on a camera. The layout follows published descriptions.
reverse: true
modes:
  tcspc: {bin_seconds: 5.5e-11}
raw: {shape: [32, 32], bit_mask: 1023, reverse: true, bin_seconds: 5.5e-11}
