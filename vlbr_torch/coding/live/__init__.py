"""Live coding. A *piece* is the message of one packet's samples.

samples ─sending─▶ pieces ─encoder─▶ packets ─floor, sequencer─▶ pieces ─decoder─▶ samples
"""
