"""Flink gives a splittable DoFn's element to a subtask by its hash, so a few would fall unevenly.

These keys are chosen to fall evenly. On any other runner they are as good as any.
"""

from itertools import count

_64, _32 = 2**64 - 1, 2**32 - 1


def spread_keys(number: int, key_groups: int) -> list[bytes]:
    """Return keys that begin with their own index, each in the middle of its share of groups."""

    def find(index: int) -> bytes:
        wanted = (2 * index + 1) * key_groups // (2 * number)
        keys = (bytes([index]) + salt.to_bytes(3) for salt in count())
        return next(key for key in keys if find_key_group(key, key_groups) == wanted)

    return [find(index) for index in range(number)]


def find_key_group(key: bytes, key_groups: int) -> int:
    """Do as Beam's FlinkKey and Flink's KeyGroupRangeAssignment do, for a key of up to 7 bytes."""
    code = _murmur3_32(_murmur3_128(bytes([len(key)]) + key) & _32)
    return min(code, 2**32 - code) % 2**31 % key_groups


def _murmur3_128(data: bytes) -> int:
    """Return the first half of Appleby's MurmurHash3 x64 128, of up to 8 bytes."""

    def mix(h: int) -> int:
        for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
            h = (h ^ h >> 33) * factor & _64
        return h ^ h >> 33

    k = int.from_bytes(data, "little") * 0x87C37B91114253D5 & _64
    k = (k << 31 | k >> 33) * 0x4CF5AD432745937F & _64
    first = (k ^ len(data)) + len(data) & _64
    return mix(first) + mix(first + len(data) & _64) & _64


def _murmur3_32(word: int) -> int:
    k = word * 0xCC9E2D51 & _32
    k = (k << 15 | k >> 17) * 0x1B873593 & _32
    h = ((k << 13 | k >> 19) * 5 + 0xE6546B64 & _32) ^ 4
    h = (h ^ h >> 16) * 0x85EBCA6B & _32
    h = (h ^ h >> 13) * 0xC2B2AE35 & _32
    return h ^ h >> 16
