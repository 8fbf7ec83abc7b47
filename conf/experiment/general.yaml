# @package _global_
defaults:
  - override /data: many
  - override /features: neural

name: general
stages: []
