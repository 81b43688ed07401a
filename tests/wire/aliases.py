"""The other strings that X25519 treats like an id, worked out on the Edwards curve."""

from nacl.bindings import crypto_core_ed25519_add

P = 2**255 - 19
OF_ORDER_8 = bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")


def aliases(id):
    u = int.from_bytes(id, "little")
    point, names = ((u - 1) * pow(u + 1, -1, P) % P).to_bytes(32, "little"), set()
    for _ in range(8):
        point = crypto_core_ed25519_add(point, OF_ORDER_8)
        y = int.from_bytes(point, "little") % 2**255
        u = (1 + y) * pow(1 - y, -1, P) % P
        names |= {u.to_bytes(32, "little"), (u + 2**255).to_bytes(32, "little")}
    return sorted(names - {id})
