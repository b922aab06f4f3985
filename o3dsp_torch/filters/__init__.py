"""The filters as `nn.Module`s, with their pulse models and neighbourhoods. Needs torch only."""
