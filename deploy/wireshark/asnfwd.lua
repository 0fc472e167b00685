-- Wireshark dissector for ASN-FWD, in every wire format.
--
-- Copy it to the personal Lua plugins folder (Help > About > Folders), or run
--   tshark -X lua_script:asnfwd.lua -r core.pcap -Y 'asnfwd.origin == 65200'
-- For a range other than 11.0.0.0/8, set the preference asnfwd.range, and
-- for one other than fd0b::/64, asnfwd.range6. For a port other than 6080,
-- set asnfwd.port.

local asnfwd = Proto("asnfwd", "ASN-FWD")
asnfwd.prefs.range = Pref.string("Locator range", "11.0.0.0/8", "The locator_prefix of the boxes")
asnfwd.prefs.range6 = Pref.string("IPv6 locator range", "fd0b::/64", "The locator_prefix6 of the boxes")
asnfwd.prefs.port = Pref.uint("UDP port", 6080, "The box.port of the boxes")

local fields = {
    format = ProtoField.string("asnfwd.format", "Format"),
    locator = ProtoField.ipv4("asnfwd.locator", "Locator"),
    kind = ProtoField.string("asnfwd.kind", "Kind of locator"),
    origin = ProtoField.uint32("asnfwd.origin", "Origin AS"),
    destination = ProtoField.ipv4("asnfwd.destination", "Original destination"),
    locator6 = ProtoField.ipv6("asnfwd.locator6", "Locator"),
    destination6 = ProtoField.ipv6("asnfwd.destination6", "Original destination"),
}
asnfwd.fields = fields

local mismatch = ProtoExpert.new("asnfwd.source_mismatch",
    "The inner source differs from the outer one, so a box drops this packet",
    expert.group.SECURITY, expert.severity.WARN)
asnfwd.experts = { mismatch }

local HEADER, MARK_TYPE, MARK_SIZE, UDP_HEADER = 20, 0xde, 8, 8
local ip_destination = Field.new("ip.dst")
local ipv6_destination = Field.new("ipv6.dst")
local ip = Dissector.get("ip")

-- Returns how far into the range an address is and the range's size, or nil.
local function place_in_range(address)
    local a, b, c, d, bits = asnfwd.prefs.range:match("^%s*(%d+)%.(%d+)%.(%d+)%.(%d+)/(%d+)%s*$")
    if not bits then
        return nil
    end
    local place, size = address - (((a * 256 + b) * 256 + c) * 256 + d), 2 ^ (32 - bits)
    if place >= 0 and place < size then
        return place, size
    end
end

-- Reports whether the first 8 bytes of an IPv6 address are the range's.
local function in_range6(address)
    local text = asnfwd.prefs.range6:match("^%s*([%x:]+)/64%s*$")
    local next_group = text and text:gsub("::.*", ""):gmatch("%x+")
    for at = 0, 6, 2 do
        if not next_group or address(at, 2):uint() ~= tonumber(next_group() or "0", 16) then
            return false
        end
    end
    return true
end

-- Adds the fields that every format has. origin is nil for an exit's or a set's locator.
local function add_item(tree, header, format, locator, destination, origin, same_source)
    local ipv6 = locator:len() == 16
    local item = tree:add(asnfwd, header)
    item:add(fields.format, format):set_generated()
    item:add(ipv6 and fields.locator6 or fields.locator, locator)
    item:add(ipv6 and fields.destination6 or fields.destination, destination)
    item:append_text(", to " .. tostring(ipv6 and destination:ipv6() or destination:ipv4()))
    item:add(fields.kind, origin and "origin" or "exit"):set_generated()
    if origin then
        item:add(fields.origin, origin):set_generated()
        item:append_text(string.format(" in AS %.0f", origin))
    end
    if not same_source then
        item:add_proto_expert_info(mismatch)
    end
end

-- Returns the offset of our option in a header, or nil. The last one counts.
local function find_mark(header)
    local at, mark = HEADER, nil
    while at + 1 < header:len() do
        local kind, size = header(at, 1):uint(), 1
        if kind > 1 then
            size = header(at + 1, 1):uint()
            if size < 2 or at + size > header:len() then
                break
            end
        end
        if kind == MARK_TYPE and size == MARK_SIZE then
            mark = at
        end
        at = at + size
    end
    return mark
end

-- Describes the packet whose IPv4 header starts at an offset, if it is translated.
local function describe(tvb, start, tree)
    local size = tvb(start, 1):uint() % 16 * 4
    if size < HEADER or start + size > tvb:len() then
        return
    end
    local header = tvb(start, size):tvb()
    local place, range_size = place_in_range(header(16, 4):uint())
    local protocol, mark = header(9, 1):uint(), find_mark(header)
    local inner = start + size
    local udp = protocol == 17 and header(6, 2):bitfield(3, 13) == 0 and inner + UDP_HEADER <= tvb:len()
        and tvb(inner + 2, 2):uint() == asnfwd.prefs.port
    if udp then
        inner = inner + UDP_HEADER
    end
    local tunnel = (protocol == 4 or protocol == 254 or udp) and inner + HEADER <= tvb:len()
        and tvb(inner, 1):bitfield(0, 4) == 4
    if not place or not (mark or tunnel) then
        return
    end

    local destination = mark and header(mark + 2, 4) or tvb(inner + 16, 4)
    add_item(tree, header(), mark and "option" or udp and "udp" or "ipip", header(16, 4), destination,
        place < range_size / 2 and place or nil, mark or tvb(inner + 12, 4):uint() == header(12, 4):uint())
end

-- The same for an IPv6 header.
local function describe6(tvb, start, tree)
    if start + 80 > tvb:len() then
        return
    end
    local outer, inner = tvb(start, 40):tvb(), tvb(start + 40, 40):tvb()
    if outer(6, 1):uint() == 41 and inner(0, 1):bitfield(0, 4) == 6 and in_range6(outer(24, 8):tvb()) then
        add_item(tree, outer(), "ipv6", outer(24, 16), inner(24, 16),
            outer(32, 4):uint() == 0 and outer(36, 4):uint() or nil, inner:raw(8, 16) == outer:raw(8, 16))
    end
end

-- Options cannot be dissected from Lua, so this runs after all others, on the
-- frame's outermost IP header.
function asnfwd.dissector(tvb, _, tree)
    local ipv4, ipv6 = ip_destination(), ipv6_destination()
    if ipv6 and ipv6.offset >= 24 and not (ipv4 and ipv4.offset < ipv6.offset) then
        describe6(tvb, ipv6.offset - 24, tree)
    elseif ipv4 and ipv4.offset >= 16 and ipv4.offset + 4 <= tvb:len() then
        describe(tvb, ipv4.offset - 16, tree)
    end
end
register_postdissector(asnfwd)

-- Wireshark unwraps protocol 4 by itself. This has it do the same for 254,
-- and for our UDP port.
local tunnel = Proto("asnfwd_ipip", "ASN-FWD inner packet")
function tunnel.dissector(tvb, pinfo, tree)
    if tvb:len() < HEADER or tvb(0, 1):bitfield(0, 4) ~= 4 then
        return 0
    end
    ip:call(tvb, pinfo, tree)
    return tvb:len()
end
DissectorTable.get("ip.proto"):add(254, tunnel)

local udp_ports, port = DissectorTable.get("udp.port"), asnfwd.prefs.port
udp_ports:add(port, tunnel)
function asnfwd.prefs_changed()
    udp_ports:remove(port, tunnel)
    port = asnfwd.prefs.port
    udp_ports:add(port, tunnel)
end

-- The fabric's two formats.
local TYPE_STACK, TYPE_KEY = 0x88b5, 0x88b6
local fabric = Proto("asnfwd_fabric", "ASN-FWD fabric")
local fabric_fields = {
    inner = ProtoField.uint16("asnfwd_fabric.type", "Inner EtherType", base.HEX),
    hop_limit = ProtoField.uint8("asnfwd_fabric.hop_limit", "Hop limit"),
    label = ProtoField.string("asnfwd_fabric.label", "Label"),
    port = ProtoField.uint16("asnfwd_fabric.port", "Port"),
}
fabric.fields = fabric_fields
local cut_short = ProtoExpert.new("asnfwd_fabric.cut_short", "The frame ends inside its label",
    expert.group.MALFORMED, expert.severity.ERROR)
fabric.experts = { cut_short }

-- Returns a number that is too large for Lua's, in decimal.
local function decimal(bytes)
    local digits = { 0 }
    for at = 0, bytes:len() - 1 do
        local carry, place = bytes(at, 1):uint(), 1
        while place <= #digits or carry > 0 do
            carry = carry + (digits[place] or 0) * 256
            digits[place], carry, place = carry % 10, math.floor(carry / 10), place + 1
        end
    end
    return table.concat(digits):reverse()
end

-- Each of these returns the size of the label, or nil if the frame ends first.
local function describe_key(tvb, item)
    if tvb:len() >= 16 then
        local label = decimal(tvb(4, 12))
        item:append_text(", label " .. label)
        item:add(fabric_fields.hop_limit, tvb(2, 1))
        item:add(fabric_fields.label, tvb(4, 12), label)
        return 16
    end
end

local function describe_stack(tvb, item)
    item:append_text(", ports")
    for at = 2, tvb:len() - 3, 3 do
        item:append_text(" " .. tvb(at, 2):uint())
        item:add(fabric_fields.port, tvb(at, 2))
        if tvb(at + 2, 1):uint() ~= 0 then
            return at + 3
        end
    end
end

local ethertypes = DissectorTable.get("ethertype")
function fabric.dissector(tvb, pinfo, tree)
    pinfo.cols.protocol = "ASN-FWD"
    local item = tree:add(fabric, tvb())
    local size = (pinfo.match_uint == TYPE_KEY and describe_key or describe_stack)(tvb, item)
    if not size then
        item:add_proto_expert_info(cut_short)
        return
    end
    item:set_len(size)
    item:add(fabric_fields.inner, tvb(0, 2))
    if size < tvb:len() then
        ethertypes:try(tvb(0, 2):uint(), tvb(size):tvb(), pinfo, tree)
    end
end
ethertypes:add(TYPE_STACK, fabric)
ethertypes:add(TYPE_KEY, fabric)
