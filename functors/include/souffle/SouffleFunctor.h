// Compile stateful functors against this header, in place of Soufflé's, to call them from slog-jit.
#pragma once

#include <cassert>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <string>
#include <string_view>
#include <unordered_map>

#ifndef RAM_DOMAIN_SIZE
#define RAM_DOMAIN_SIZE 64
#endif

namespace souffle {

using RamDomain = std::int64_t;
using RamSigned = std::int64_t;
using RamUnsigned = std::uint64_t;
using RamFloat = double;

template <typename To = RamDomain, typename From>
To ramBitCast(From from) {
    static_assert(sizeof(To) == sizeof(From), "both types must have 64 bits");
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// Numbers runs of items. The engine fills it in, and any thread may use it.
template <typename Item>
class Interface {
protected:
    const void* table;
    RamDomain (*number)(const void*, const Item*, std::size_t);
    const Item* (*get)(const void*, RamDomain, std::size_t*);
};

class SymbolTable : Interface<char> {
public:
    RamDomain encode(std::string_view symbol) const { return number(table, symbol.data(), symbol.size()); }
    RamDomain unsafeEncode(std::string_view symbol) const { return encode(symbol); }

    const std::string& decode(RamDomain symbol) const {
        // Callers keep the reference.
        static thread_local std::unordered_map<RamDomain, std::string> decoded;
        auto [entry, is_new] = decoded.try_emplace(symbol);
        std::size_t length = 0;
        if (const char* text = is_new ? get(table, symbol, &length) : nullptr) entry->second.assign(text, length);
        return entry->second;
    }
    const std::string& unsafeDecode(RamDomain symbol) const { return decode(symbol); }
};

class RecordTable : Interface<RamDomain> {
public:
    RamDomain pack(const RamDomain* fields, std::size_t arity) const { return number(table, fields, arity); }
    RamDomain pack(std::initializer_list<RamDomain> fields) const { return pack(fields.begin(), fields.size()); }

    // Null for nil.
    const RamDomain* unpack(RamDomain record, std::size_t /* arity */) const {
        std::size_t length = 0;
        return get(table, record, &length);
    }
};

inline RamDomain pack(RecordTable& records, std::initializer_list<RamDomain> fields) { return records.pack(fields); }

}  // namespace souffle
