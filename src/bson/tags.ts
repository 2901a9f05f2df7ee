/** The type bytes of bsonspec.org. */
export const Tag = {
  Double: 0x01,
  String: 0x02,
  Document: 0x03,
  Array: 0x04,
  Binary: 0x05,
  Undefined: 0x06,
  ObjectId: 0x07,
  Boolean: 0x08,
  Date: 0x09,
  Null: 0x0a,
  Regex: 0x0b,
  DBPointer: 0x0c,
  Code: 0x0d,
  Symbol: 0x0e,
  CodeWithScope: 0x0f,
  Int32: 0x10,
  Timestamp: 0x11,
  Int64: 0x12,
  Decimal: 0x13,
  MaxKey: 0x7f,
  MinKey: 0xff,
} as const;

export const UUID_SUBTYPE = 4;
/** This deprecated binary subtype repeats its length inside its data. */
export const OLD_BINARY_SUBTYPE = 2;
/** The furthest that a JavaScript Date lies from 1970, in milliseconds. */
export const MAX_DATE_MS = 8.64e15;
export const DAY_MS = 86_400_000;
