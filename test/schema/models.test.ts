import { Expose, Transform } from 'class-transformer';
import { IsEmail, IsOptional, Min, registerDecorator } from 'class-validator';
import { Decimal128, ObjectId } from 'mongodb';
import {
  Column,
  ConfigError,
  DataFrame,
  DBReader,
  DBWriter,
  IncrementalStrategy,
  MemoryHWMStore,
  schemaOf,
  t,
} from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, rowsOf, withItems } from '../support/reading.js';

class Line {
  @Column(t.integer()) @Min(1) qty!: number;
  @Column(t.decimal()) price!: Decimal128;
}

class Entity {
  @Column(t.objectId()) _id!: ObjectId;
}

class Order extends Entity {
  @Column(t.string().nullable()) @Transform(({ value }) => value?.toLowerCase()) @IsOptional() @IsEmail() email!:
    string | null;
  @Column(t.string()) @Transform(({ value }) => value.split(',')) tags!: string[];
  @Column(t.integer()) @Expose({ name: 'seq_no' }) seq!: number;
  @Column(t.array(schemaOf(Line))) lines!: Line[];

  units(): number {
    return this.lines.reduce((sum, { qty }) => sum + qty, 0);
  }
}

const price = Decimal128.fromString('1.50');
const good = { _id: new ObjectId(), email: 'ANN@example.com', tags: 'a,b', seq_no: 1, lines: [{ qty: 2, price }] };
const badLine = {
  ...good,
  _id: new ObjectId(),
  lines: [
    { qty: 1, price },
    { qty: 0, price },
  ],
};
const badEmail = { ...good, _id: new ObjectId(), email: 'nobody' };

async function orders(documents: object[], options = {}) {
  const database = await withItems(documents);
  const frame = await new DBReader({
    connection: database.mongo,
    source: 'items',
    dfSchema: schemaOf(Order),
    options,
  }).run();
  const copy = async (source: DataFrame = frame) => {
    await new DBWriter({ connection: database.mongo, target: 'copy' }).run(source);
    return database.db.collection('copy').find().toArray();
  };
  return { ...database, frame, copy };
}

describe('models', () => {
  it('give transformed instances, nested ones too, with their BSON values intact', async () => {
    const { frame } = await orders([good]);
    const [order] = await frame.toArray();
    expect([order.constructor, order.lines[0].constructor, order.units()]).toEqual([Order, Line, 2]);
    expect({ ...order }).toEqual({
      _id: good._id,
      email: 'ann@example.com',
      tags: ['a', 'b'],
      seq: 1,
      lines: good.lines,
    });
    for await (const batch of frame) expect(batch.column('tags').toArray()).toEqual([['a', 'b']]);
    expect(
      await frame
        .filter((row) => row.units() > 1)
        .select('tags', 'seq')
        .cast({ seq: t.long() })
        .toArray(),
    ).toEqual([{ tags: ['a', 'b'], seq: 1n }]);
  });

  it('write the transformed values, and refuse one that no longer has the type of its column', async () => {
    const { frame, copy } = await orders([good]);
    expect(await errorOf(copy(frame.filter(() => true)))).toMatchObject({
      code: 'SCHEMA_MISMATCH',
      id: good._id,
      path: 'tags',
    });
    expect(await copy(frame.select('_id', 'email', 'lines'))).toEqual([
      { _id: good._id, email: 'ann@example.com', lines: good.lines },
    ]);
  });

  it('write nothing that a transform has taken out', async () => {
    class Redacted extends Entity {
      @Column(t.string().optional()) @Transform(() => undefined) email?: string;
      @Column(t.integer()) @Expose({ name: 'seq_no' }) seq!: number;
    }
    const { reader, copy } = await orders([good]);
    expect(await copy(await reader({}, { dfSchema: schemaOf(Redacted) }).run())).toEqual([
      { _id: good._id, seq_no: 1 },
    ]);
  });

  it('take a failed constraint for a mismatch, also on the way to a writer', async () => {
    const { copy } = await orders([badLine]);
    expect(await errorOf(copy())).toMatchObject({
      code: 'SCHEMA_MISMATCH',
      id: badLine._id,
      path: 'lines[1].qty',
      expected: 'qty must not be less than 1',
      found: 'the number 0',
    });
  });

  it('follow the lenient modes', async () => {
    const paths: string[] = [];
    const { frame, copy } = await orders([badLine, badEmail], {
      mode: 'permissive',
      onMalformed: ({ path }: any) => paths.push(path),
    });
    expect(await copy(frame.select('_id', 'email'))).toEqual([{ _id: badEmail._id, email: null }]);
    expect([paths, frame.stats.malformed]).toEqual([['lines[1].qty', 'email'], 2]);
    expect(
      await (await orders([badLine, good, badEmail], { mode: 'dropMalformed' })).frame.select('_id').toArray(),
    ).toEqual([{ _id: good._id }]);
  });

  it('check the rows of DataFrame.from', async () => {
    await expect(DataFrame.from([{ qty: 0, price }], schemaOf(Line)).toArray()).rejects.toThrow(
      'row 0 has the number 0 at qty, but qty must not be less than 1',
    );
  });

  it('follow a renamed property with a mark', async () => {
    const { mongo } = await orders([good]);
    const store = new MemoryHWMStore();
    await new IncrementalStrategy({ store }).run(() =>
      rowsOf(
        new DBReader({
          connection: mongo,
          source: 'items',
          dfSchema: schemaOf(Order),
          hwm: { name: 'a', expression: 'seq' },
        }),
      ),
    );
    expect(await store.get('a')).toMatchObject({ expression: 'seq_no', value: 1 });
  });

  it('make no instance before it is asked for, if they have no constraint or transform', async () => {
    let made = 0;
    class Plain {
      @Column(Entity) inner!: Entity;
      constructor() {
        made++;
      }
    }
    const { mongo, reader } = await withItems([{ inner: { _id: good._id } }]);
    const frame = await reader({}, { dfSchema: schemaOf(Plain) }).run();
    await new DBWriter({ connection: mongo, target: 'copy' }).run(frame);
    expect(made).toBe(0);
    expect([(await frame.toArray())[0].inner.constructor, made]).toEqual([Entity, 1]);
  });

  it('refuse a class without columns, and a constraint that could not be waited for', () => {
    class Slow {
      @Column(t.string()) name!: string;
    }
    registerDecorator({ target: Slow, propertyName: 'name', async: true, validator: { validate: async () => true } });
    expect(() => schemaOf(Slow)).toThrow('asynchronous constraint');
    expect(() => schemaOf(Object)).toThrow(ConfigError);
  });
});
