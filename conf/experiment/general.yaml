# @package _global_
defaults:
  - /align: monophone
  - override /data: many
  - override /features: neural

name: general
stages: [align]
