def test_any_valid_packet_comes_back_exactly(coder, varied_coder, wild_packet, identity):
    for seed in range(300):
        packet, chosen = wild_packet(seed), (coder, varied_coder)[seed % 2]
        assert chosen.unpack_packet(chosen.pack_packet(packet, identity), identity) == packet
