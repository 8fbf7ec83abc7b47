def test_any_valid_message_comes_back_exactly(coder, varied_coder, wild, identity):
    for seed in range(300):
        message, chosen = wild(seed), (coder, varied_coder)[seed % 2]
        data = chosen.pack(message, identity)
        assert chosen.unpack(data, identity) == message
        assert abs(8 * len(data) - sum(chosen.bits_by_layer(message).values())) <= 8.1
